"""The four stages, in the order of streams/app.py. None of them knows of Kafka."""
