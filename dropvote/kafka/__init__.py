"""What every stage needs of Kafka: its settings, the topics and their creation."""
