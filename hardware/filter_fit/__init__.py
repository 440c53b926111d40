"""Poles and zeros from a measured step or frequency response."""

from hardware.filter_fit.frequency import fit_frequency_response
from hardware.filter_fit.search import FilterFit
from hardware.filter_fit.step import fit_step_response

__all__ = ["FilterFit", "fit_frequency_response", "fit_step_response"]
