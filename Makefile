# `make demo` and `make test` need only Python 3.11 or later, and set up the rest in .venv.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
PEERS := tshark ffmpeg iperf3 iputils-ping iproute2 openssh-server openssh-client cron systemd mariadb-server chromium qemu-system-x86 busybox-static cpio kmod \
	gstreamer1.0-tools gstreamer1.0-plugins-base gstreamer1.0-plugins-good gstreamer1.0-plugins-bad \
	gstreamer1.0-libav gir1.2-gst-rtsp-server-1.0 python3-gi \
	xvfb mpv vlc-bin vlc-plugin-base vlc-plugin-video-output dnsmasq-base curl caddy
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --dist worksteal
# ARGS may leave a group of tests empty, for which pytest's status is 5.
SOME = $(if $(ARGS),$(ARGS) || [ $$? = 5 ])

.PHONY: demo test test-peers test-kernel test-beside-kernel test-js lint lint-python lint-js peers lock installs newest

# Both sweeps at once. ARGS takes any flag of `testbed run`.
demo: $(VENV)/.run
	PYTHONDONTWRITEBYTECODE= $(BIN)/testbed run bandwidth-sweep loss-sweep $(ARGS)

# One worker more than two cores, since live tests mostly wait. ARGS takes any flag of pytest.
test: $(VENV)/.dev
	$(PYTEST) -n 3 -m "not peers" $(ARGS)

# Live tests want the processor to themselves, and those whose players draw want it most.
test-peers: $(VENV)/.dev
	$(MAKE) --no-print-directory -j 2 test-kernel test-beside-kernel
	$(PYTEST) -n 0 -m "peers and alone" $(SOME)

# The guests' clocks count instructions, so they can make do with the time that other tests leave.
test-kernel: $(VENV)/.dev
	$(PYTEST) -n 0 -q tests/kernel $(SOME)

test-beside-kernel: $(VENV)/.dev
	$(PYTEST) -n 4 -m "peers and live and not draws" $(SOME)
	$(PYTEST) -n 2 -m "peers and not live" --ignore tests/kernel $(SOME)
	$(PYTEST) -n 2 -m "peers and draws and not alone" $(SOME)

installs:
	sh tests/installs.sh

newest:
	sh tests/newest.sh

lock: | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate pyproject.toml -o requirements.lock

lint: lint-python lint-js

lint-python: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# These two need Node.js 18 or later, npm and FFmpeg, which `make peers` installs.
lint-js: node_modules/.package-lock.json
	node_modules/.bin/biome lint --error-on-warnings

test-js:
	node --test tests/js/*.test.js

node_modules/.package-lock.json: package.json package-lock.json
	npm ci --ignore-scripts --no-audit --no-fund

# The programs that the tests and benchmarks check against, from Debian, a kernel that has NetEm, and MediaMTX.
peers:
	$(SUDO) apt-get update -qq
	$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $(PEERS)
	command -v npm || $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends npm
	sh tests/kernel/fetch-kernel.sh
	sh tests/interop/fetch-mediamtx.sh

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# Compiling every module would be half of the time. Python compiles the few that are used, as it meets them.
$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml requirements.lock | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements.lock --editable '.[dev]'
	@touch $@ $(VENV)/.run
