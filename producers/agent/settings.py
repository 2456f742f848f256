"""What the operator chose."""

from dataclasses import dataclass
from pathlib import Path

from dropvote.endpoints import Endpoint
from dropvote.kafka.settings import KafkaSettings
from producers.agent.publishing.outputs import Output
from producers.agent.watching.scope import Scope
from producers.agent.watching.vips import Vips


@dataclass(frozen=True, kw_only=True)
class Settings:
    host: str
    epoch: int
    trace_rate: float
    scope: Scope
    vips: Vips
    destination: KafkaSettings | str | Output  # a string is the name of a file
    conntrack: bool = True
    capture: bool = True
    flow_labels: bool = True
    spurious: bool = True
    samples: int = 10  # flows an epoch
    rtt_threshold: float | None = None  # seconds
    namespaces: tuple[str, ...] = ()  # globs
    source: str = "auto"
    tracefs: Path | None = None
    listen: Endpoint | None = None

    @property
    def fabric(self) -> str | None:
        return self.destination.fabric if isinstance(self.destination, KafkaSettings) else None
