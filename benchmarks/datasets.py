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
STROKE_BASELINE = [  # twenty that were known at randomisation
    *("AGE", "SEX", "RCONSC", "RSBP", "RDELAY", "STYPE"),
    *("RVISINF", "RSLEEP", "RATRIAL", "RCT", "RHEP24", "RASP3"),
    *(f"RDEF{deficit}" for deficit in range(1, 9)),
]
STROKE_BLOCKS = [["RSBP", "RDELAY"], ["STYPE", "RVISINF"], ["RDEF3", "SEX"]]

GUSTO_OUTCOME = "day30"
GUSTO_FEATURES = ["age", "sysbp", "pulse", "Killip", "weight", "ste", "ant", "pmi", "dia"]
GUSTO_BLOCKS = [["sysbp", "pulse"], ["Killip", "ste"], ["weight", "dia"]]

WEATHER_OUTCOME = "RainTomorrow"
WEATHER_BLOCKS = [
    ["Pressure9am", "Pressure3pm"],
    ["WindGustSpeed", "WindSpeed3pm"],
    ["Humidity9am", "MinTemp"],
]
WEATHER_FEATURES = [
    "Humidity3pm",
    "Rainfall",
    "MaxTemp",
    *(name for block in WEATHER_BLOCKS for name in block),
]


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
def stroke(folder: Path, features: tuple[str, ...] = tuple(STROKE_FEATURES)) -> pd.DataFrame:
    """The International Stroke Trial: what was known at randomisation, death in 14 days, and the country."""
    columns = ["COUNTRY", STROKE_OUTCOME, *features]
    table = pd.read_csv(folder / "ist" / "IST.csv", usecols=columns, encoding="latin-1")
    return table.dropna().reset_index(drop=True)


@cache
def gusto(folder: Path) -> pd.DataFrame:
    """GUSTO-I: heart attacks on admission, as numbers, death in 30 days, and the region."""
    table = pd.read_csv(folder / "gusto" / "gusto.csv.gz", usecols=["regl", GUSTO_OUTCOME, *GUSTO_FEATURES])
    killip = table["Killip"].map({"I": 1, "II": 2, "III": 3, "IV": 4})
    return table.assign(Killip=killip, pmi=(table["pmi"] == "yes").astype(int))


@cache
def weather(folder: Path) -> pd.DataFrame:
    """Australian stations' days without a gap, with whether and how much (RISK_MM) it rained on the next."""
    columns = ["Location", WEATHER_OUTCOME, "RISK_MM", *WEATHER_FEATURES]
    table = pd.read_csv(folder / "weather" / "weatherAUS.csv.gz", usecols=columns).dropna()
    return table.assign(**{WEATHER_OUTCOME: (table[WEATHER_OUTCOME] == "Yes").astype(int)})


@cache
def covertype(folder: Path) -> pd.DataFrame:
    """Forest plots in a random order, with 50 numeric features and the class `Cover_Type`."""
    plots = pd.read_csv(folder / "covertype" / "covtype_first15120.csv").drop(columns="Wilderness")
    return plots.sample(frac=1, random_state=0)
