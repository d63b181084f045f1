"""The manual's line for each public source, on a small made-up file with that source's columns."""

import gzip
import re

import numpy as np
import pytest

from hbvdsl.analysis.program import analyse
from tests.conftest import ROOT

MODEL = """time 0 to 730 days starting "2020-01-01"
axis sex = female, male
axis age = 0 to 10 step 5, open ended
compartments A by sex, age
flow tick: outside -> A total 1 each
output cases = count(tick)
output deaths = count(tick) / 2
output ili = count(tick) / person_time(A)
"""
PAGE = (ROOT / "docs/data-files.md").read_text(encoding="utf-8").partition("## Saying what to read")[0]
LINES = {
    found[1]: found[0] for found in re.finditer(r'^(?:observe|table) [^"]*"([^"]+)".*', PAGE, re.MULTILINE)
}
AGES = {"0": (0, 1), "1-4": (1, 4), "5-9": (5, 5)}
WPP = "SortOrder,LocID,Notes,ISO3_code,ISO2_code,SDMX_code,LocTypeID,LocTypeName,ParentID,Location,VarID,Variant,"
WPP += "Time,MidPeriod,SexID,Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx,qx,px,lx,dx,Lx,Sx,Tx,ex,ax\n" + "".join(
    f"1,686,,SEN,SN,686,4,Country/Area,914,{place},2,Medium,{year},{year}.5,{i},{sex},{age},{start},{span},"
    f"{365.25 * i * (start + 1)},1,1,1,1,1,1,1,1,1\n"
    for place in ("Senegal", "Chad")
    for year in (2019, 2020)
    for i, sex in enumerate(("Female", "Male", "Total"), 1)
    for age, (start, span) in AGES.items()
)
# Each file, and its rows as (start, end, value) or its table's last values.
FILES = {
    "time_series_covid19_deaths_global.csv": (
        "Province/State,Country/Region,Lat,Long,1/22/20,1/23/20\nAlberta,Canada,53.9,-116.5,1,2\n"
        'Yukon,Canada,64.2,-135.0,0,5\n,"Korea, South",35.9,127.7,9,9\nTravellers,Canada,,,0,0',
        [(0, 22, 1), (0, 23, 7)],
    ),
    "us-states.csv": (
        "date,state,fips,cases,deaths\n2020-03-09,Ohio,39,3,0\n2020-03-09,Utah,49,1,0\n2020-03-10,Ohio,39,4,1",
        [(0, 69, 3), (0, 70, 4), (0, 69, 0), (0, 70, 1)],
    ),
    "owid-covid-data.csv": (
        "iso_code,continent,location,date,total_cases,new_cases,new_cases_smoothed,new_tests,tests_units,"
        "weekly_icu_admissions,median_age,aged_65_older,female_smokers,life_expectancy,population\n"
        "PER,South America,Peru,2020-03-06,1.0,1.0,,,,,29.1,7.151,4.8,76.74,34049588.0\n"
        "PER,South America,Peru,2020-03-07,1.0,,,9.0,tests performed,,29.1,7.151,4.8,76.74,34049588.0\n"
        "OWID_WRL,,World,2020-03-06,9.0,9.0,,,,,30.9,8.696,6.4,72.58,7975105024.0",
        [(65, 66, 1)],
    ),
    "ILINet.csv": (
        "VISITS, MADE UP\nREGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,%UNWEIGHTED ILI,AGE 0-4,AGE 25-49,AGE 25-64,"
        "AGE 5-24,AGE 50-64,AGE 65,ILITOTAL,NUM. OF PROVIDERS,TOTAL PATIENTS\n"
        "States,Ohio,2020,53,X,2.5,X,X,X,X,X,X,250,35,10000\nStates,Ohio,2021,1,X,X,X,X,X,X,X,X,X,X,X\n"
        "States,Ohio,2021,2,X,1,X,X,X,X,X,X,20,35,2000\nStates,Utah,2021,2,X,1,X,X,X,X,X,X,20,35,2000",
        [(361, 368, 0.025), (375, 382, 0.01)],
    ),
    "ecdc.csv": (
        "dateRep,day,month,year,cases,deaths,countriesAndTerritories,geoId,countryterritoryCode,popData2020,"
        "continentExp\n03/04/2020,3,4,2020,7,1,Italy,IT,ITA,59641488,Europe\n"
        "02/04/2020,2,4,2020,-1,1,Italy,IT,ITA,59641488,Europe\n01/04/2020,1,4,2020,5,0,Italy,IT,ITA,59641488,Europe",
        [(93, 94, 7), (91, 92, 5)],
    ),
    "dhis2.csv": (
        "Data,Period,Organisation unit,Value\nMalaria cases,202002,Bo,5\nMalaria cases,202002,Kono,6\nANC,202002,Bo,7",
        [(31, 60, 5)],
    ),
    "WPP2024_Life_Table_Abridged_Medium_1950-2023.csv.gz": (gzip.compress(WPP.encode()), [1.8, 6, 3.6, 12]),
    "wuenic.csv": (
        "GROUP,CODE,NAME,YEAR,ANTIGEN,ANTIGEN_DESCRIPTION,COVERAGE_CATEGORY,COVERAGE_CATEGORY_DESCRIPTION,"
        "TARGET_NUMBER,DOSES,COVERAGE\nCOUNTRIES,SEN,Senegal,2021,HEPB3,3rd dose,WUENIC,Estimate,,,86\n"
        "COUNTRIES,SEN,Senegal,2021,HEPB3,3rd dose,ADMIN,Reported,9,9,100\n"
        "COUNTRIES,SEN,Senegal,2020,HEPB3,3rd dose,WUENIC,Estimate,,,91\nCreated: 2024,,,,,,,,,,",
        [0.86],
    ),
    "API_SH.IMM.MEAS.csv": (
        '\ufeff"Data Source","Made up",\n\n"Last Updated Date","2024-06-28",\n\n"Country Name","Country Code",'
        '"Indicator Name","Indicator Code","2018","2019","2020","2021",\n'
        '"Senegal","SEN","Immunization (% of children)","SH.IMM.MEAS","","89","88","",\n',
        [0.88],
    ),
    "Mx_5x1.txt": (
        "Nowhere, Death rates (period 5x1), \tLast modified: 01 Jan 2024;  Methods Protocol: v6 (2017)\n\n"
        "  Year          Age             Female            Male           Total\n"
        + "".join(
            f"  {year}          {age:8}     {rate:>12}    {rate:>12}    {rate:>12}\n"
            for year in (2018, 2019)
            for age, rate in (("0", "1826.25"), ("1-4", "0.000000"), ("5-9", "730.5"), ("10+", "."))
        ),
        [1, 2, 1, 2],
    ),
    "polymod.csv": ('"age","[0,1)","1+"\n"[0,1)",1,9\n"1+",1,9', [5, 5, 5, 5]),
    "synthetic_contacts_2020.csv": (
        "iso3c,setting,location_contact,age_contactor,age_cotactee,mean_number_of_contacts\n"
        + "".join(
            f"SEN,overall,{place},{own},{other},{2 * i + j}\n"
            for place in ("all", "home")
            for i, own in enumerate(("0 to 4", "5+"))
            for j, other in enumerate(("0 to 4", "5+"))
        ),
        [0, 1, 2, 3],
    ),
}


@pytest.mark.parametrize("name", LINES)
def test_the_documented_line_reads_its_source(save, name):
    content, expected = FILES[name]
    save(content, name)
    program = analyse(save(MODEL + LINES[name], "model.hbv"))[None]
    assert [each for each in program.warnings if each.code != "W0501"] == []
    if program.observations:
        assert [(row.window.start, row.window.end, row.value) for row in program.observations] == expected
        return
    (table,) = program.definitions.values()
    values = table.value if table.op == "const" else table.value.values[-1]
    by_sex_first = values.T if table.axes and table.axes[-1].name == "sex" else values
    assert np.ravel(by_sex_first) == pytest.approx(expected)
