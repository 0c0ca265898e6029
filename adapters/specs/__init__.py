"""Specs, from a TOML file, a mapping or Python, checked and put in one normal form."""

from backtape.adapters.specs.conversion import convert, problems
from backtape.adapters.specs.loading import load_spec
from backtape.adapters.specs.settings import parse_setting, parse_values, with_settings
from backtape.adapters.specs.skills import load_skill
from backtape.adapters.specs.toml_files import read_toml

__all__ = [
    "convert",
    "load_skill",
    "load_spec",
    "parse_setting",
    "parse_values",
    "problems",
    "read_toml",
    "with_settings",
]
