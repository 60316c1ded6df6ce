PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: baseline gate bench demo test lint test-dtcwt test-oldest test-wheel test-windows wheel kernel-list

demo: $(VENV)/.run
	@$(BIN)/python sample_data/demo.py

test: lint gate
	$(BIN)/pytest -q -n 2

# Each method on its samples, held to the committed figures. `make baseline` accepts today's instead.
GATED := ct-mixture:ct laplace-map:photo ir-hybrid:thermal nlm3d:mri mp-pca:diffusion pixon-diffusion:ultrasound
run-gated = for pair in $(GATED); do kind=$${pair\#*:}; \
	$(BIN)/denoise $${pair%:*} sample_data/noisy/$$kind --reference sample_data/clean/$$kind \
	-o build/gate/$$kind $(1) || exit; done

gate: $(VENV)/.run
	$(call run-gated,--config configs/gate.toml --junit build/gate/$$kind.xml)

baseline: $(VENV)/.run
	rm -f sample_data/baseline.csv
	$(call run-gated,--force --csv sample_data/baseline.csv)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The dtcwt library needs NumPy 1.26, so it gets an environment of its own, where its tests may not skip.
test-dtcwt: .venv-dtcwt/.ready
	REQUIRE_DTCWT=1 .venv-dtcwt/bin/pytest -q tests/engine/transforms tests/engine/methods

# Every dependency at its lower bound, which needs Python 3.11 for the wheels. It runs
# the tests that use each of them and compile few kernels.
OLDEST := tests/formats tests/batch/planning tests/batch/executors/test_cluster.py \
	tests/batch/results/test_html_report.py tests/engine/test_baselines.py tests/engine/runtime/test_blas.py \
	tests/engine/runtime/test_kernel_cache.py::test_a_compiled_and_a_loaded_kernel_give_the_same_digits
test-oldest: .venv-oldest/.ready
	PYTHONPATH=$(CURDIR) .venv-oldest/bin/pytest -q $(OLDEST) --ignore tests/formats/dicom/test_downstream.py

wheel: $(VENV)/.dev kernel-list
	rm -rf dist
	$(BIN)/python .ci/build-wheel.py

# For this processor's level alone, whose kernels the tests have compiled already.
test-wheel: $(VENV)/.dev
	rm -rf dist
	$(BIN)/python .ci/build-wheel.py --this-level
	PYTHON=$(BIN)/python .ci/check-install $(CURDIR)/dist/*.whl

kernel-list: $(VENV)/.run
	$(BIN)/python .ci/list-kernels.py

# The demo and the tests of batch runs, on a Windows Python under Wine. Needs wine and micromamba.
WINDOWS_VENV ?= .venv-windows
WINDOWS := WINDOWS_VENV=$(abspath $(WINDOWS_VENV)) PYTHON=$(PYTHON) .ci/windows-python
WINDOWS_TESTS ?= tests/batch/resume tests/batch/executors/test_faults.py tests/batch/system \
	tests/batch/planning tests/cli/test_commands.py
test-windows: $(WINDOWS_VENV)/.ready
	trap '$(WINDOWS) --stop' EXIT; \
	$(WINDOWS) sample_data/demo.py && $(WINDOWS) -m pytest -q -n 2 $(WINDOWS_TESTS)

$(WINDOWS_VENV)/.ready: pyproject.toml
	$(WINDOWS) --create
	touch $@

# The peers get an environment of their own. docs/benchmarks.md describes ARGS.
bench: .venv-bench/.ready
	.venv-bench/bin/python -m benchmarks $(ARGS)

.venv-bench/.ready: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install -q -e . -r benchmarks/requirements.txt
	touch $@

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: $(VENV)/.run
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

.venv-oldest/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/lower-bounds.py > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install -q --no-compile -r .venv-oldest/pins.txt hypothesis pytest python-gdcm
	touch $@

.venv-dtcwt/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-dtcwt
	.venv-dtcwt/bin/pip install -q -e '.[dtcwt,test]'
	touch $@
