# Gates a web player on `mos`, in GitHub Actions. Copy it to .github/workflows/, and set the repository's variable
# QOE_TESTBED to where the testbed is installed from, with a fixed commit: git+URL@COMMIT.
name: Quality of experience
on: [pull_request]
jobs:
  mos:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container:
      image: debian:12
      # A run makes namespaces, which a container's usual filters forbid.
      options: --privileged --shm-size 1g
    env:
      QOE_TESTBED: ${{ vars.QOE_TESTBED }}
      TESTBED_CACHE: /tmp/testbed-cache
    steps:
      - name: Install
        run: |
          apt-get update
          apt-get install -y --no-install-recommends ca-certificates chromium git python3-venv
          python3 -m venv /opt/testbed
          /opt/testbed/bin/pip install "qoe-testbed[browser] @ $QOE_TESTBED"
          echo /opt/testbed/bin >> "$GITHUB_PATH"
      - uses: actions/checkout@v4
      - uses: actions/cache@v4
        with:
          path: /tmp/testbed-cache
          key: testbed-${{ vars.QOE_TESTBED }}-${{ hashFiles('scenarios/start/my-player.yaml') }}
      # Build your player here, into the folder of the page that the scenario names.
      - name: Play
        run: testbed run scenarios/start/my-player.yaml --jobs 1 --out qoe --junit qoe.xml
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: qoe
          path: |
            qoe/report.html
            qoe/summary.csv
            qoe.xml
