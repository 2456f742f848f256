"""A length of time as an option's value, such as 90s or 7d."""

from typing import Any

import click

from dropvote.errors import UserError
from dropvote.times import parse_duration

TEN_YEARS = 3650 * 86_400


class Duration(click.ParamType):
    name = "DURATION"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        try:
            seconds = parse_duration(str(value))
        except UserError as error:
            self.fail(str(error), param, ctx)
        if not 1 <= seconds <= TEN_YEARS:
            self.fail("it must be from one second to ten years", param, ctx)
        return int(seconds)
