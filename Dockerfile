FROM python:3.11.13-slim-bookworm

WORKDIR /usr/src/dropvote
COPY pyproject.toml constraints.txt README.md ./
COPY dropvote dropvote
COPY producers producers
COPY streams streams
COPY sinks sinks
COPY docs/runbook.md docs/
RUN pip install --no-cache-dir -c constraints.txt ".[stream,sink]"

# The topology of the fabric that `dropvote feed` simulates, for docker-compose.yml.
RUN dropvote simulate --scenario demo --output-dir /usr/share/dropvote/simulated

RUN useradd --system --create-home dropvote
USER dropvote
WORKDIR /home/dropvote
ENTRYPOINT ["dropvote"]
CMD ["--help"]
