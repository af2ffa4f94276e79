# shellcheck shell=bash
# Upgrades from the previous release, built from this repository's history.

task_check-upgrade() {
  local old=$TARGET/release-0.1.0
  need_build_tools
  need_test_tools
  if [ ! -e "$old/Cargo.toml" ]; then
    git cat-file -e f224706 || die "commit f224706, release 0.1.0, is missing; fetch the whole history"
    mkdir -p "$old"
    git archive f224706 | tar -x -C "$old"
  fi
  say "building 0.1.0"
  (cd "$old" && CARGO_TARGET_DIR=$old/target cargo build --locked -p pg_bearer -p pg_bearer_cli)
  build_debug
  PG_BEARER_OLD_RELEASE=$old cargo test --locked --workspace --test upgrade -- "$@"
}
