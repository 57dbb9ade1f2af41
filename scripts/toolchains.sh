# Other versions of Rust, and standard libraries for other systems, from conda-forge. Source it at the project's root.
# shellcheck shell=bash

toolchains=$PWD/target/toolchains
# Not every version of Rust has standard libraries for other systems on conda-forge. This one has.
# shellcheck disable=SC2034 # For the scripts that source this.
cross_version=1.93.1

# Makes a version of Rust the one that the rest of the shell uses. Further arguments are packages to add to it.
use_rust() {
  local version=$1
  shift
  local prefix=$toolchains/$version
  if ! command -v micromamba > /dev/null; then
    echo "This gets Rust $version from conda-forge with micromamba, which is missing. Install micromamba." >&2
    exit 2
  fi
  local action=create
  [[ ! -d $prefix/conda-meta ]] || action=install
  micromamba "$action" --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "rust=$version" "$@"
  export PATH=$prefix/bin:$PATH
  export CARGO_TARGET_DIR=$toolchains/target-$version
  rustc --version
}
