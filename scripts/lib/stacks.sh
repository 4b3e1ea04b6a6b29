# shellcheck shell=bash disable=SC2154,SC2030,SC2031
# The three routes to PETSc and MPI. Sourced by scripts/setup.
#
# find_ROUTE says whether the route is open, and names its interpreter in $base. install_ROUTE fills the empty $venv.

inspect=$root/scripts/lib/inspect_stack.py
petsc_series=3.26 # of the pypi stack; petsc and petsc4py must agree on it, but not on the patch release

say() { echo "pvem setup: $*" >&2; }
refuse() { say "$*"; exit 2; }
site_packages() { "$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }
has_petsc() { is_recent "$1" && "$1" "$inspect" check >/dev/null 2>&1; }

pip_install() {
    "$python" -m pip install -qq --disable-pip-version-check "$@" ||
        refuse "pip failed, for the reason above; set-up needs to reach PyPI, so on a cluster run it on a login node"
}

# Hold the lock on a file descriptor until it is closed. Where locks do not work, go on without.
lock() {
    local status=0
    flock --nonblock "$1" 2>/dev/null || status=$?
    if ((status == 1)); then
        say "waiting for $2"
        flock "$1"
    fi
}

# Install those of the packages that are missing; fail where there is no apt, or no right to use it.
apt_install() {
    local package missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600)
    command -v apt-get >/dev/null || return 1
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing with apt: ${missing[*]}"
    if ((EUID != 0)); then
        if ! { sudo -n true 2>/dev/null || { [[ -t 2 ]] && command -v sudo >/dev/null && sudo -v; }; }; then
            say "that needs root or sudo; going on without"
            return 1
        fi
        apt=(sudo "${apt[@]}")
    fi
    # One unreachable source fails the update, though the others may serve.
    "${apt[@]}" update 9>&- || true
    "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >"$state/apt.log" 9>&-
}

# A petsc4py that already works: a cluster's module, conda, PYTHONPATH or an active environment.
find_existing() {
    for base in python3 python; do
        base=$(command -v "$base") && [[ ! ${base%/*} -ef $venv/bin ]] && has_petsc "$base" && return
    done
    return 1
}

install_existing() {
    say "using the petsc4py and mpi4py of $base"
    "$base" -c 'import ensurepip' 2>/dev/null || apt_install python3-venv || true
    "$base" -m venv "$venv"
    "$base" "$inspect" paths >"$(site_packages)/petsc.pth"
}

# Debian's and Ubuntu's packages. CHOLMOD and MUMPS are several times slower on the reference BLAS.
find_apt() {
    base=/usr/bin/python3
    [[ ! -x $base ]] || is_recent $base || return 1
    apt_install python3-petsc4py-real python3-mpi4py python3-venv mpi-default-bin libopenblas0 && is_recent $base
}

install_apt() {
    say "using the distribution's PETSc and MPI"
    "$base" -m venv --system-site-packages "$venv"
    # petsc4py lies outside Python's path, in a folder named after the version. The newest wins.
    printf '%s\n' /usr/lib/petscdir/petsc*/*-real/lib/python3/dist-packages | sort -rV >"$(site_packages)/petsc.pth"
}

# MPICH from PyPI, and PETSc compiled against it.
find_pypi() {
    for base in python3 python python3.{14,13,12,11}; do
        base=$(command -v "$base") && [[ ! ${base%/*} -ef $venv/bin ]] && is_recent "$base" && return
    done
    refuse "found no Python 3.11 or later; install one, or load its module"
}

install_pypi() {
    local wheels needed=(gcc libc6-dev make libopenblas-dev)
    [[ $base == /usr/bin/* ]] && needed+=("${base##*/}-venv" "${base##*/}-dev")
    apt_install "${needed[@]}" || true
    "$base" -m venv "$venv"
    wheels=${XDG_CACHE_HOME:-$HOME/.cache}/pvem/wheels/$("$python" "$inspect" platform)
    mkdir -p "${wheels%/*}"
    {
        lock 8 "another build of PETSc"
        [[ -d $wheels ]] || build_wheels "$wheels"
    } 8>"$wheels.lock"
    say "installing MPICH, mpi4py, and the PETSc wheels in $wheels"
    pip_install -r "$wheels/built-with.txt" "$wheels"/*.whl
}

# PETSc cannot be configured under a path with spaces, so it is built in a temporary environment.
build_wheels() (
    hash cc make || refuse "building PETSc needs a C compiler, make and a BLAS"
    say "building PETSc and petsc4py from PyPI, once; this takes about ten minutes (log: $1.log)"
    [[ ${TMPDIR:-} != *[[:space:]]* ]] || export TMPDIR=/tmp
    build=$(mktemp -d)
    trap 'rm -rf "$build"' EXIT
    "$base" -m venv "$build"
    unset PETSC_DIR PETSC_ARCH
    export PATH=$build/bin:$PATH
    export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-cuda=0 --with-debugging=0 --with-x=0 COPTFLAGS=-O2 \
${PETSC_CONFIGURE_OPTIONS:-}"
    # What an interrupted build had finished stays in $part, and is used.
    part=$1.part
    mkdir -p "$part"
    touch "$part/built-with.txt"
    {
        # petsc4py is only glue, and compiles five times as fast unoptimised.
        pip install -r "$part/built-with.txt" mpich mpi4py numpy setuptools wheel cython patchelf &&
            pip list --format=freeze | grep -E '^(mpich|mpi4py)==' >"$part/built-with.txt" &&
            { pip install "$part"/petsc-*.whl || { build_wheel petsc && pip install "$part"/petsc-*.whl; }; } &&
            CFLAGS="-O0 -g0" build_wheel petsc4py --no-build-isolation
    } >"$1.log" 2>&1 || { tail -n 20 "$1.log"; refuse "PETSc did not build; see $1.log"; }
    mv "$part" "$1"
)

build_wheel() {
    pip wheel --verbose --no-cache-dir --no-deps --wheel-dir "$build" "$1==$petsc_series.*" "${@:2}" &&
        wheel unpack --dest "$build/$1" "$build/$1"-*.whl &&
        relocate "$build/$1"/*/"$1" &&
        wheel pack --dest-dir "$part" "$build/$1"/*
}

# Make a package look for MPI in the environment that it is installed in. Anyone could recreate the temporary one.
relocate() {
    local library search
    while IFS= read -rd '' library; do
        search=$(patchelf --print-rpath "$library" 2>/dev/null) || continue # a linker script
        search=$(tr : '\n' <<<"$search" | grep -vF -e "$build" -e /nonexistent | paste -sd :) || true
        patchelf --set-rpath "${search:+$search:}\$ORIGIN/../../../.." "$library" || return
    done < <(find "$1/lib" -type f -name '*.so*' -print0)
    find "$1" -name petscvariables -exec sed -i -e "s|$build/bin/||g" -e "s|$build|/nonexistent|g" {} +
}
