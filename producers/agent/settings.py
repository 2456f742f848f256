"""What the operator chose."""

from dataclasses import dataclass
from pathlib import Path

from dropvote.kafka_settings import KafkaSettings
from dropvote.options import Endpoint
from producers.agent.scope import Scope
from producers.agent.vips import Vips


@dataclass(frozen=True, kw_only=True)
class Settings:
    host: str
    epoch: int
    trace_rate: float
    scope: Scope
    vips: Vips
    destination: KafkaSettings | str  # or the name of a file
    conntrack: bool = True
    flow_labels: bool = True
    spurious: bool = True
    rtt_threshold: float | None = None  # seconds
    namespaces: tuple[str, ...] = ()  # globs
    source: str = "auto"
    tracefs: Path | None = None
    listen: Endpoint | None = None
