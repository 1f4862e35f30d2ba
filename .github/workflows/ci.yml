name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      # The public test data are not in this repository. A repository variable can name an archive
      # of them; without it, the tests that need them are skipped and listed.
      - name: Fetch the public test data
        if: vars.TEST_DATA_URL != ''
        env:
          URL: ${{ vars.TEST_DATA_URL }}
        run: |
          mkdir "$RUNNER_TEMP/data"
          curl --fail --location --retry 3 "$URL" | tar -xz -C "$RUNNER_TEMP/data"
      - uses: mamba-org/setup-micromamba@v2
      - run: .ci/run
        env:
          BIDS_STEREO_TEST_DATA: ${{ runner.temp }}/data
          BIDS_STEREO_REQUIRE_DATA: ${{ vars.TEST_DATA_URL }}
