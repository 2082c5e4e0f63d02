"""Writes the synthetic cohort of make.R as an Excel 97 workbook. Needs xlwt."""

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
