#!/usr/bin/env bash
# Build Firedrake from PyPI source releases and Debian packages into PREFIX.
# Usage: firedrake-env.sh PREFIX      then: . PREFIX/activate
# Each finished stage leaves a stamp, so a second run resumes or returns at once.
set -euo pipefail

FIREDRAKE=2026.10.0
PETSC=3.26.0 # the petsc4py version that this Firedrake release pins
PREFIX=${1:?usage: firedrake-env.sh PREFIX}
JOBS=$(OMP_NUM_THREADS= nproc) # nproc would otherwise report that variable
PACKAGES=(
    build-essential gfortran cmake ninja-build pkg-config zlib1g-dev python3-dev python3-venv
    openmpi-bin libopenmpi-dev libopenblas-dev libhdf5-openmpi-dev libmumps-dev
    libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev
)

[ -e "$PREFIX/.done-firedrake" ] && exit 0
if ! command -v apt-get >/dev/null; then
    echo "No Firedrake is active, and this script can build one only on Debian or Ubuntu." >&2
    echo "Install it as https://www.firedrakeproject.org/install.html says, and activate it." >&2
    exit 1
fi
cat <<END
No Firedrake is active, so one is built now. This happens once and takes 10 to 20 minutes.
  With apt-get (as root or through sudo): ${PACKAGES[*]}
  Into $PREFIX (about 2 GB): PETSc $PETSC, and a virtual environment with Firedrake $FIREDRAKE
Press Ctrl-C to stop; a later run resumes.
END
[ -t 0 ] && sleep 10
mkdir -p "$PREFIX"
exec 9>"$PREFIX/.lock"
flock 9

stage() {
    [ -e "$PREFIX/.done-$1" ] && return
    echo "[$(date +%T)] $1 (log: $PREFIX/$1.log)"
    set +e
    (set -e; "$1") >"$PREFIX/$1.log" 2>&1
    local status=$?
    set -e
    [ $status = 0 ] || { tail -40 "$PREFIX/$1.log"; exit $status; }
    touch "$PREFIX/.done-$1"
}

system_packages() {
    local sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${PACKAGES[@]}"
}

virtualenv() {
    python3 -m venv "$PREFIX/venv"
    "$PREFIX/venv/bin/pip" install -U pip setuptools wheel
    cat >"$PREFIX/activate" <<END
. "$PREFIX/venv/bin/activate"
export PETSC_DIR="$PREFIX/petsc" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
if [ "\$(id -u)" = 0 ]; then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
END
}

# The linker flags for those of the named libraries that exist: Debian's releases split
# Scotch and SuiteSparse in different ways.
libraries() {
    local name
    for name; do
        [ "$(gcc -print-file-name="lib$name.so")" = "lib$name.so" ] || printf -- '-l%s ' "$name"
    done
}

# No hypre: PETSc 3.26 does not compile against Debian 12's. GAMG is the algebraic multigrid.
petsc() {
    local build
    build=$(mktemp -d)
    cd "$build"
    pip download --no-deps --no-build-isolation "petsc==$PETSC"
    tar xzf "petsc-$PETSC.tar.gz"
    cd "petsc-$PETSC"
    export PETSC_DIR=$PWD PETSC_ARCH=arch
    ./configure --prefix="$PREFIX/petsc" --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpifort \
        --with-debugging=0 --with-fortran-bindings=0 --with-c2html=0 --with-x=0 \
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-make-np="$JOBS" \
        --with-blaslapack-lib=-lopenblas --with-zlib \
        --with-hdf5-include=/usr/include/hdf5/openmpi \
        --with-hdf5-lib="-L/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi -lhdf5_hl -lhdf5" \
        --with-scalapack-lib=-lscalapack-openmpi --with-mumps \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib="$(libraries ptesmumps ptscotch ptscotcherr esmumps scotch scotcherr)" \
        --with-suitesparse-include=/usr/include/suitesparse \
        --with-suitesparse-lib="$(libraries spqr umfpack klu cholmod btf ccolamd colamd camd amd suitesparseconfig)"
    make all
    make install
    cd /
    rm -rf "$build"
}

# h5py must be built against the same parallel HDF5 as PETSc; its wheels are serial.
bindings() {
    export CFLAGS="-O1 -g0" # generated glue code: optimising it only costs build time
    pip install numpy scipy Cython pybind11 pkgconfig mpi4py
    pip install --no-cache-dir "petsc4py==$PETSC" &
    local petsc4py=$!
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
        pip wheel --no-cache-dir --no-deps --no-build-isolation --no-binary h5py -w "$PREFIX/wheels" h5py
    wait $petsc4py
    pip install --no-deps "$PREFIX"/wheels/h5py-*.whl
}

# Without build isolation Firedrake links the petsc4py above and does not compile it again.
firedrake() {
    export CFLAGS="-O2 -g0"
    pip install petsctools firedrake-rtree rtree libsupermesh
    pip wheel --no-cache-dir --no-deps --no-build-isolation -w "$PREFIX/wheels" "firedrake==$FIREDRAKE"
    pip install "$PREFIX"/wheels/firedrake-*.whl
    python -c 'import firedrake.adjoint'
}

stage system_packages
stage virtualenv
set +u
. "$PREFIX/activate"
set -u
stage petsc
stage bindings
stage firedrake
echo "Firedrake is ready: . $PREFIX/activate"
