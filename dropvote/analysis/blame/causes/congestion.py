"""A link's queue is full. losses/queues.py weighs the delay and the shape of its loss."""

from collections.abc import Iterator

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.causes import explains
from dropvote.analysis.blame.losses.symptoms import Losses
from dropvote.analysis.blame.search import Claim


@explains(Losses)
def a_full_queue(losses: Losses) -> Iterator[Claim]:
    for place in losses.places:
        if losses.suspects[place].congested:
            finding = losses.finding(place)
            why = (
                "Its flows lose packets in bursts, or wait longer than others, as in a full queue."
            )
            finding.amend(cause="congestion", why=why)
            yield losses.claim([place], finding, odds=c.CLEAR_SIGN)
