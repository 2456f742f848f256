import click

from benchmarks.stream.delay import delay
from benchmarks.stream.memory import memory
from benchmarks.stream.stages import stages
from benchmarks.stream.throughput import throughput

click.Group(
    commands=[throughput, delay, memory, stages],
    help="Measure the stream on a one-node Apache Kafka. All but `stages` need Java and Maven.",
    context_settings={"show_default": True},
)(prog_name="python -m benchmarks.stream")
