PYTHON ?= python$(shell cat .python-version)
BIN := .venv/bin
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test test-quick test-slow test-bounds lint bench accuracy docs kafka

demo: .venv/.product
	$(BIN)/wearcast demo

test: .venv/.dev
	$(BIN)/pytest

test-quick: .venv/.dev
	$(BIN)/pytest --numprocesses auto --dist loadfile -m 'not (slow or heavy or external)'

test-slow: .venv/.dev
	$(BIN)/pytest -m slow

# Compiled code checks no index unless it is told to. The ignored test needs a broker.
test-bounds: .venv/.dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest \
		tests/models tests/engine/test_stages.py tests/engine/test_assembly.py \
		tests/engine/test_batching.py tests/kafka/worker/test_fast_path.py \
		--ignore tests/models/kinds/machine/test_stream.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev .venv/peers/battery .venv/peers/kalman
	$(BIN)/wearcast compile
	$(BIN)/python -m benchmarks.peers.battery --peer-python .venv/peers/battery/bin/python
	$(BIN)/python -m benchmarks.peers.kalman --peer-python .venv/peers/kalman/bin/python
	$(BIN)/python -m benchmarks.files
	$(BIN)/python -m benchmarks.reading
	WEARCAST_TEST_PATIENCE=900 $(BIN)/python -m benchmarks.worker
	$(BIN)/python -m benchmarks.live_page

accuracy: .venv/.dev
	for kind in bearing bearing_farm battery fuel_cell pv degradation machine; do \
		$(BIN)/python -m benchmarks.accuracy.$$kind || exit; \
	done

docs: .venv/.product
	$(BIN)/python tools/reference.py

kafka: .venv/.product
	$(BIN)/python deploy/local_kafka.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/.product

# Each set of peers has an environment of its own, and its file lists every package. `particles` asks
# for numpy 1, which has no build for this Python, but it runs on numpy 2.
.venv/peers/%: benchmarks/peers/requirements-%.txt
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet --no-deps --requirement $< || { rm -r $@; exit 1; }
	touch $@
