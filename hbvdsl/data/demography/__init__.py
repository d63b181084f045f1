"""Turns the UN's World Population Prospects into the tables that specs read."""

from hbvdsl.data.demography.export import DemographyReport, write_demography

__all__ = ["DemographyReport", "write_demography"]
