# One image for the agent, the stream and the sink. BASE needs Python 3.11 or later, pip and glibc.
ARG BASE=python:3.11.13-slim-bookworm
FROM $BASE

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

# By number, so that Kubernetes can tell that it is not root.
RUN useradd --uid 10001 --create-home dropvote && chmod 755 /home/dropvote
# A new volume for the history takes this folder's owner.
RUN install --directory --owner 10001 /var/lib/dropvote
USER 10001
WORKDIR /home/dropvote
ENTRYPOINT ["dropvote"]
CMD ["--help"]
