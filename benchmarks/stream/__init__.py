"""The stream's speed, delay and memory on Apache Kafka: `python -m benchmarks.stream --help`."""
