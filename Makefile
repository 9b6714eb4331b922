# Short names for the tasks of tools/run.py.
PYTHON ?= python3

.PHONY: demo test quick lint

demo test quick lint:
	$(PYTHON) tools/run.py $@
