"""The public data sets, as tables of complete rows. docs/benchmarks/README.md says where to get them."""

from functools import cache
from pathlib import Path

import pandas as pd

BEIJING_OUTCOME = "PM2.5"
BEIJING_FEATURES = ["PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "RAIN", "WSPM"]
BEIJING_BLOCKS = {"Changping": ["CO", "O3"], "Huairou": ["SO2", "NO2"], "Shunyi": ["DEWP", "PRES"]}

NHANES_OUTCOME = "BPSysAve"
NHANES_FEATURES = ["Age", "Gender", "Race1", "Poverty", "BMI", "Pulse", "TotChol", "DirectChol", "Diabetes"]
NHANES_BLOCKS = [
    ["BMI", "Pulse", "Poverty"],
    ["TotChol", "DirectChol", "Diabetes"],
    ["Gender", "Race1", "Age"],
]

STROKE_OUTCOME = "ID14"
STROKE_FEATURES = ["AGE", "SEX", "RCONSC", "RSBP", "RDELAY", "STYPE", "RVISINF", "RDEF3"]


@cache
def beijing(folder: Path) -> pd.DataFrame:
    """Daily means of the hours present, by station and day; days with a gap are dropped."""
    hours = pd.concat(pd.read_csv(path) for path in sorted((folder / "beijing").glob("*.csv")))
    hours = hours.assign(day=pd.to_datetime(hours[["year", "month", "day"]]))
    return (
        hours.groupby(["station", "day"])[[BEIJING_OUTCOME, *BEIJING_FEATURES]].mean().dropna().reset_index()
    )


@cache
def nhanes(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "nhanes" / "NHANESraw.csv", usecols=[NHANES_OUTCOME, *NHANES_FEATURES])
    return table.dropna().reset_index(drop=True)


@cache
def stroke(folder: Path) -> pd.DataFrame:
    """The International Stroke Trial: what was known at randomisation, death in 14 days, and the country."""
    columns = ["COUNTRY", STROKE_OUTCOME, *STROKE_FEATURES]
    table = pd.read_csv(folder / "ist" / "IST.csv", usecols=columns, encoding="latin-1")
    return table.dropna().reset_index(drop=True)
