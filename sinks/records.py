"""What the sink asks of any ranking or verdict. dropvote/results/ defines and checks them."""

import math
import time

from dropvote.results import BadRecord as BadRecord
from dropvote.results import Json as Json
from dropvote.results import parse_ranking as parse_ranking
from dropvote.results import parse_verdict as parse_verdict

DAY = 86_400
DEFAULT_MAX_SKEW = 300.0  # as in the stream


def is_from_the_future(result: Json, max_skew: float, published: float = math.inf) -> bool:
    """Whether its epoch starts beyond now plus the skew, or did when it was published."""
    return bool(result["epoch_start"] > min(published, time.time()) + max_skew)


def supersedes(ranking: Json, latest: Json | None) -> bool:
    """A newer epoch does, and so does the same epoch published again."""
    return latest is None or bool(ranking["epoch_start"] >= latest["epoch_start"])
