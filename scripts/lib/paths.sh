# shellcheck shell=bash disable=SC2034
# Where the checkout and its virtual environment are. Sourced by the scripts.

root=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/../.." && pwd -P)
venv=${PVEM_VENV:-$root/.venv}
[[ $venv == /* ]] || venv=$PWD/$venv
venv=${venv%/}
python=$venv/bin/python
