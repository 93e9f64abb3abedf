# Gates a web player on `mos`, in GitHub Actions. Copy it to .github/workflows/, and fill in QOE_TESTBED below.
name: Quality of experience
on: [pull_request]
permissions:
  contents: read
jobs:
  mos:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container:
      image: debian:12
      # A run makes namespaces, which a container's usual filters forbid.
      options: --privileged --shm-size 1g
    env:
      # Where the testbed is installed from, with a fixed commit. It is written here because a pull request from a fork
      # gets none of the repository's variables.
      QOE_TESTBED: git+URL@COMMIT
      TESTBED_CACHE: /tmp/testbed-cache
    steps:
      - name: Install
        run: |
          if [ "$QOE_TESTBED" = git+URL@COMMIT ]; then
            echo "::error::Fill in QOE_TESTBED in this workflow's file, with the testbed's address and a commit."
            exit 1
          fi
          apt-get update
          apt-get install -y --no-install-recommends ca-certificates chromium git python3-venv
          python3 -m venv /opt/testbed
          /opt/testbed/bin/pip install "qoe-testbed[browser] @ $QOE_TESTBED"
          echo /opt/testbed/bin >> "$GITHUB_PATH"
      - uses: actions/checkout@v4
      - uses: actions/cache@v4
        with:
          path: /tmp/testbed-cache
          key: testbed-${{ env.QOE_TESTBED }}-${{ hashFiles('scenarios/start/my-player.yaml') }}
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
