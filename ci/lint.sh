#!/usr/bin/env bash
source "$(dirname "$0")/environment.sh"
install lint
ruff check .
ruff format --check .
mypy
lint-imports
