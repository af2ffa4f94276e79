# shellcheck shell=bash
# Tasks that test the tests, and look for faults that no test thought of. See docs/reference/assurance.md.

# need_cargo_tool NAME VERSION: builds it into the cache, unoptimised, as it only drives cargo.
need_cargo_tool() {
  PATH=$CACHE/cargo/bin:$PATH
  grep -qs "^\"$1 $2 " "$CACHE/cargo/.crates.toml" && return
  say "installing $1 $2 into $CACHE/cargo"
  mkdir -p "$CACHE"
  logged "$CACHE/cargo-install.log" env CARGO_PROFILE_DEV_DEBUG=false \
    cargo install --locked --debug --root "$CACHE/cargo" "$1@$2"
}

# The core has no unsafe code for a sanitizer to watch, and without one stable Rust will do.
cargo_fuzz() {
  CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_OPT_LEVEL=1 \
    cargo fuzz "$1" --sanitizer none --debug-assertions --codegen-units 16 fuzzer "${@:2}"
}

# ./dev fuzz [SECONDS [TARGET...]]
task_fuzz() {
  local seconds=${1:-300} folder=$TARGET/fuzz all name scratch
  [[ $seconds =~ ^[1-9][0-9]*$ ]] || die "usage: ./dev fuzz [SECONDS [TARGET...]]"
  need_build_tools
  need_cargo_tool cargo-fuzz 0.13.2
  build_debug
  all=$("$TARGET/debug/fuzzer" "$folder/corpus")
  local names=("${@:2}")
  [ ${#names[@]} -gt 0 ] || mapfile -t names <<<"$all"
  for name in "${names[@]}"; do
    grep -qxF -- "$name" <<<"$all" || die "there is no target \"$name\"; there are: ${all//$'\n'/ }"
  done
  cargo_fuzz build
  for name in "${names[@]}"; do
    say "fuzzing $name for $seconds s"
    # libFuzzer exits without unwinding, so the targets cannot remove their own files. They write
    # some for each input, which is far quicker in memory.
    scratch=$(mktemp -d -p /dev/shm 2>/dev/null || mktemp -d)
    TMPDIR=$scratch PG_BEARER_FUZZ_TARGET=$name logged "$folder/$name.log" \
      cargo_fuzz run "$folder/corpus/$name" -- -artifact_prefix="$folder/$name-" \
      -max_total_time="$seconds" -max_len=8192 -timeout=10
    rm -r "$scratch"
    grep -E '^#[0-9]+\s+DONE' "$folder/$name.log"
  done
}

# ./dev mutants [ARG...]: the arguments go to cargo-mutants; .cargo/mutants.toml says what it changes.
task_mutants() {
  need_rust
  need_cargo_tool cargo-mutants 27.1.0
  mkdir -p "$TARGET"
  cargo mutants --package pg_bearer_core --output "$TARGET" "$@"
}

# cargo-deny comes built, with the Python tools: building it would add minutes to a first run.
# Its advisories are left out, as they need the network and change without any commit.
lint_dependencies() {
  need_python_tools
  local deny=("${PG_BEARER_PYTHON%/*}/cargo-deny" --locked --log-level error)
  "${deny[@]}" --workspace check licenses sources
  "${deny[@]}" --exclude-dev check bans
}
