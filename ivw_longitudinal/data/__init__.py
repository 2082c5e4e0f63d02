"""A cohort's visits: its subjects, its clock and its time at risk."""
