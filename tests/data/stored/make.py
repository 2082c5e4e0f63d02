"""Writes the synthetic cohort of make.R as an Excel 97 workbook, and odd cells. Needs xlwt."""

from datetime import datetime, time

import pandas as pd
import xlwt

frame = pd.read_csv("visits.csv", parse_dates=["seen"])
book = xlwt.Workbook()
sheet, date = book.add_sheet("visits"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
for k, name in enumerate(frame):
    sheet.write(0, k, name)
    for row, value in enumerate(frame[name].tolist(), 1):
        if name == "id" and row % 5 == 1:
            sheet.write_merge(row, row + 4, k, k, value)
        elif name != "id" and not pd.isna(value):
            sheet.write(row, k, value, *[date] * (name == "seen"))
book.save("visits.xls")

book = xlwt.Workbook()
book.dates_1904 = True
book.add_sheet("empty")
sheet = book.add_sheet("kinds")
for k, name in enumerate(["id", "whole", "part", "flag", "text", "when", "clock", "far", "error"]):
    sheet.write(0, k, name)
for k, value in enumerate([7, 2.0, 2.5, True, "007"]):
    sheet.write(1, k, value)
for k, value in enumerate([datetime(2020, 2, 29, 13, 30), time(8, 15), 1e12], 5):
    sheet.write(1, k, value, date)
sheet.row(1).set_cell_error(8, "#DIV/0!")
book.save("kinds.xls")
