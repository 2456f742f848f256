import click

from benchmarks.stream.delay import delay
from benchmarks.stream.memory import memory
from benchmarks.stream.throughput import throughput

click.Group(
    commands=[throughput, delay, memory],
    help="Measure the stream on a one-node Apache Kafka. Needs Java and Maven.",
    context_settings={"show_default": True},
)(prog_name="python -m benchmarks.stream")
