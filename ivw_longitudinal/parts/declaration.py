"""What a part says about itself."""

from dataclasses import dataclass, field, replace
from typing import Any

from .._utils.validation import check_choice, check_flag, check_fraction
from ..errors import ModelError

PAST_OUTCOMES, FRAILTY, WRONG_WEIGHTS = "past outcomes", "frailty", "wrong weights"
CONFOUNDING, FEEDBACK = "confounding", "feedback"
CURRENT_VALUE, LIMITS = "current value", "limits"
POPULATIONS = ("followed", "alive", "everyone")  # each holds those before it


@dataclass(frozen=True)
class Declaration:
    """What a part is, what it estimates, and for whom. Checks and reports claim nothing more.

    A part returns it in its `Weighting`, `FittedOutcome` or `Spread`. Every field is optional. A
    check that needs a fact that is not declared says that it was not run.

    Parameters
    ----------
    label : str
        The method's name as it would stand in a sentence, such as ``"quantile regression"``. By
        default the name of the part's class or function.
    methods : str
        One or more sentences for the methods paragraph of the report, with any citation.
    quantity : str, optional
        For an outcome model, what its curves give: ``"mean"``, ``"quantile"``, or any other noun.
    quantile : float, optional
        The level of that quantile, such as 0.9.
    among : {"followed", "alive", "everyone"}, optional
        Whom the result describes: the subjects who are still followed at each time; those who are
        alive, had nobody dropped out; or the whole cohort, had nobody left or died. Weights that
        only correct for visiting say ``"followed"``, and so does an outcome model that just
        follows its weights. A fit describes the widest of its parts' populations. A part that can
        serve several finds the user's choice in ``data.among``.

    Other Parameters
    ----------------
    leaving : str
        For dropout weights, what counts as leaving, such as ``"status > 0"``.
    smooth : bool, optional
        For an outcome model, whether its curves change smoothly with the subjects' weights, as
        least squares does and a quantile does not. `Sandwich` and `Jackknife` need that. By
        default it is tested with a few refits.
    allows_for : tuple of str
        What an outcome model copes with by itself. ``"past outcomes"`` means visits that depend on
        the outcome's earlier values, as a likelihood allows. ``"frailty"`` means a lasting reason
        for coming that is not on record. ``"wrong weights"`` means that it is doubly robust.
        ``"feedback"`` means a treatment that changes because of the outcome's earlier values.
        ``"current value"`` means visits or leaving that depend on the outcome at that moment.
        ``"limits"`` means values that are known only to be beyond a limit.
        Treatment weights say ``"confounding"`` if each group then stands for the whole cohort.
    advice : dict
        For a visit model, what to do when the check ``"balance"`` or ``"visit_model"`` fails, by
        that name. It takes the place of the usual advice.

    Examples
    --------
    >>> declaration = ivw.Declaration(
    ...     "quantile regression",
    ...     "The 90th centile was fitted by quantile regression (Koenker and Bassett 1978).",
    ...     quantity="quantile",
    ...     quantile=0.9,
    ...     among="followed",
    ...     smooth=False,
    ... )
    >>> declaration.estimates
    '90th centile'
    """

    label: str = ""
    methods: str = ""
    quantity: str | None = None
    quantile: float | None = None
    among: str | None = None
    leaving: str = ""
    smooth: bool | None = None
    allows_for: tuple[str, ...] = ()
    advice: dict[str, str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        texts = self.label, self.methods, self.quantity or "", self.leaving, *self.advice.values()
        if not all(isinstance(text, str) for text in texts):
            raise ModelError("The label, methods, quantity, leaving and advice must be text.")
        if (self.quantity == "quantile") != (self.quantile is not None):
            raise ModelError("Give quantity='quantile' together with its level, as quantile=0.9.")
        if self.quantile is not None:
            check_fraction("quantile", self.quantile)
        check_choice("among", self.among, (None, *POPULATIONS))
        check_flag("smooth", self.smooth or False)
        given = (self.allows_for,) if isinstance(self.allows_for, str) else tuple(self.allows_for)
        object.__setattr__(self, "allows_for", given)
        for item in given:
            check_choice(
                "allows_for",
                item,
                (
                    PAST_OUTCOMES,
                    FRAILTY,
                    WRONG_WEIGHTS,
                    CONFOUNDING,
                    FEEDBACK,
                    CURRENT_VALUE,
                    LIMITS,
                ),
            )

    @property
    def estimates(self) -> str:
        """The quantity in words, such as "median"; or "fitted value" if none is declared."""
        if self.quantile is None:
            return self.quantity or "fitted value"
        centile = f"{100 * self.quantile:g}"
        ending = {"1": "st", "2": "nd", "3": "rd"}.get(centile[-1]) if centile[-2:-1] != "1" else ""
        return "median" if centile == "50" else f"{centile}{ending or 'th'} centile"


def labelled[Result: Any](result: Result, name: str) -> Result:
    """A part's result, with its name as the label if it declared none."""
    if not isinstance(result.declaration, Declaration):
        raise ModelError(f"The declaration of {name} must be an ivw.Declaration(...).")
    if result.declaration.label:
        return result
    return replace(result, declaration=replace(result.declaration, label=name))
