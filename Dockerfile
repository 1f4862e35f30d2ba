FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY requirements.txt pyproject.toml README.md ./
COPY workflows workflows
COPY bids_stereo bids_stereo
RUN python -m venv /opt/bids_stereo \
    && /opt/bids_stereo/bin/pip install --no-cache-dir --constraint requirements.txt .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/bids_stereo /opt/bids_stereo
ENV PATH=/opt/bids_stereo/bin:$PATH \
    PYTHONNOUSERSITE=1
WORKDIR /tmp
ENTRYPOINT ["bids_stereo"]
