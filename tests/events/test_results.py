"""Results are checked by their definitions, and what a later release adds is let through."""

import orjson
import pytest

from dropvote.codec import encode_event
from dropvote.events import Flow, Retransmission
from dropvote.faults import Fault, Recovery, Subject
from dropvote.kafka import topics
from dropvote.results import BadRecord, Ranking, parse_ranking, parse_verdict, to_json
from tests.support.schemas import validator

START = 1_790_000_010
LINK = Subject.link("spine2", "leaf3")
FAULT = Fault("mtu", LINK, 31, "Large probes stop there.", mtu=1400)
RANKING = to_json(
    Ranking(
        v=1,
        type="ranking",
        epoch_start=START,
        epoch_end=START + 30,
        links=[],
        blamed=[],
        faults=[FAULT],
        suspected=[FAULT],
        recoveries=[Recovery(LINK, False, 10)],
    )
)
VERDICT = {
    "v": 1,
    "type": "verdict",
    "epoch_start": START,
    "epoch_end": START + 30,
    "host": "h1",
    "flow": {"src": "10.0.1.2", "sport": 40000, "dst": "10.0.9.7", "dport": 443},
    "link": None,
    "noise": False,
    "retransmissions": 3,
    "path": None,
    "cause": "mtu",
    "subject": to_json(LINK),
    "stalled": True,
    "syn_retries": 2,
}


def test_a_record_with_only_its_defaults_fits_its_schema():
    validator(topics.RANKINGS).validate(RANKING)
    validator(topics.VERDICTS).validate(VERDICT)
    assert "congested" not in RANKING


def test_an_events_newest_fields_are_in_its_schema():
    flow = Flow(**VERDICT["flow"])
    event = Retransmission(START, "h1", flow, 2, stalled=True, icmp="too_big", icmp_from="10.0.0.1")
    line, schema = orjson.loads(encode_event(event)), validator(topics.RETRANSMISSIONS)
    assert schema.is_valid(line)
    for wrong in ({"icmp": "other"}, {"icmp_from": "leaf1"}, {"count": 0}, {"v": 2}):
        assert not schema.is_valid(line | wrong)


def test_unknown_fields_and_causes_are_kept():
    fault = to_json(FAULT) | {"cause": "gremlins", "colour": "green"}
    ranking = RANKING | {"faults": [fault], "weather": {"wind": 3}}
    verdict = VERDICT | {"cause": "gremlins", "colour": "green"}
    assert parse_ranking(orjson.dumps(ranking)) == ranking
    assert parse_verdict(orjson.dumps(verdict)) == verdict


def test_an_estimate_just_outside_its_range_does_not_cost_the_epoch():
    link = {"from": "a", "to": "b", "votes": 1, "adjusted_votes": -1e-10}
    assert parse_ranking(orjson.dumps(RANKING | {"links": [link]}))["links"] == [link]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"v": 2}, 'not an object with "v": 1, the format that this release reads'),
        ({"links": 3}, '"links" must be a list'),
        ({"links": [{"from": "a", "to": "b", "votes": "1"}]}, '"links[0].votes" must be a number'),
        ({"blamed": [{"from": "a"}]}, '"blamed[0].to" is missing'),
        ({"background_drop_rate": []}, '"background_drop_rate" must be a number or null'),
        ({"total_votes": 1e300}, '"total_votes" is too large'),
        ({"epoch_start": START * 1000}, '"epoch_start" must be Unix time in whole seconds'),
        ({"epoch_end": START}, '"epoch_end" must come after "epoch_start", by a day at most'),
        ({"type": "verdict"}, "\"type\" is 'verdict', which this release does not know"),
        (
            {"faults": [to_json(FAULT) | {"drop_rate_interval": [1]}]},
            '"faults[0].drop_rate_interval" must be a list of length 2',
        ),
    ],
)
def test_a_bad_ranking_is_refused_with_the_field_and_its_rule(change, reason):
    with pytest.raises(BadRecord) as error:
        parse_ranking(orjson.dumps(RANKING | change))
    assert str(error.value).startswith(reason)


def test_a_verdict_without_its_host_is_refused():
    with pytest.raises(BadRecord, match=r'^"host" is missing$'):
        parse_verdict(orjson.dumps({key: VERDICT[key] for key in VERDICT if key != "host"}))
