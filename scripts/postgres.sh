# shellcheck shell=bash
# Finds PostgreSQL 18, or builds it from Debian's source package into the cache.

is_postgres_18() {
  [[ $("$1" --version 2>/dev/null) == "PostgreSQL 18"* ]] && [ -x "$("$1" --bindir)/postgres" ]
}

use_postgres() {
  is_postgres_18 "$1" || die "$1 does not belong to a PostgreSQL 18 server"
  PG_CONFIG=$(command -v "$1")
  [ -e "$("$PG_CONFIG" --includedir-server)/libpq/oauth.h" ] || need_packages postgresql-server-dev-18
  # The server's headers include GSSAPI's when it was built with that.
  [[ $("$PG_CONFIG" --configure) != *gssapi* ]] || need_packages libkrb5-dev
  export PG_CONFIG PGRX_PG_CONFIG_PATH=$PG_CONFIG
}

# Sets PG_CONFIG to the PostgreSQL 18 that it names already or that is installed; fails if there is none.
find_postgres() {
  local candidate
  if [ -n "${PG_CONFIG:-}" ]; then
    use_postgres "$PG_CONFIG"
    return
  fi
  for candidate in pg_config /usr/lib/postgresql/18/bin/pg_config /usr/pgsql-18/bin/pg_config; do
    if is_postgres_18 "$candidate"; then
      use_postgres "$candidate"
      return
    fi
  done
  return 1
}

need_postgres() {
  find_postgres || cached_postgres postgresql-18
}

# Downloads the source under private apt state, so that the system's sources stay as they are.
fetch_postgres_source() {
  local apt=$CACHE/apt keyring=/usr/share/keyrings/debian-archive-keyring.gpg mirror suite
  compgen -G "$CACHE/source/postgresql-18_*.orig.tar.*" >/dev/null && return
  # shellcheck disable=SC2016 # apt expands these fields itself
  mirror=$(debian_mirror)
  if [ -z "$mirror" ] || [ ! -e "$keyring" ]; then
    die "no Debian mirror to take the source from; install PostgreSQL 18 with its server headers, and set PG_CONFIG"
  fi
  mkdir -p "$apt/lists/partial" "$apt/cache/archives/partial" "$apt/parts" "$apt/download"
  local options=(-o "Dir::Etc::sourcelist=$apt/sources.list" -o "Dir::Etc::sourceparts=$apt/parts"
    -o "Dir::State::lists=$apt/lists" -o "Dir::Cache=$apt/cache")
  for suite in forky sid; do
    say "downloading the postgresql-18 source package from Debian $suite"
    echo "deb-src [signed-by=$keyring] $mirror $suite main" >"$apt/sources.list"
    if (cd "$apt/download" && apt-get "${options[@]}" update &&
      apt-get "${options[@]}" source --download-only postgresql-18) >"$CACHE/source.log" 2>&1; then
      rm -rf "$CACHE/source"
      mv "$apt/download" "$CACHE/source"
      rm -rf "$apt"
      return
    fi
  done
  die "could not download the source of PostgreSQL 18; see $CACHE/source.log"
}

# cached_postgres NAME [CONFIGURE OPTION...]: builds that variant once, and uses it.
cached_postgres() {
  local prefix=$CACHE/$1 build=$CACHE/$1.build
  shift
  if [ ! -e "$prefix/.complete" ]; then
    need_packages build-essential bison flex pkg-config bzip2 perl \
      libcurl4-openssl-dev libssl-dev libpam0g-dev libreadline-dev zlib1g-dev
    fetch_postgres_source
    say "building PostgreSQL 18 into $prefix (about 4 minutes on two cores, once)"
    rm -rf "$build" "$prefix"
    mkdir -p "$build"
    tar -xf "$CACHE"/source/postgresql-18_*.orig.tar.*[2z] -C "$build" --strip-components=1 --no-same-owner
    (
      umask 022
      cd "$build" || exit
      logged "$build.log" ./configure --prefix="$prefix" --with-openssl --with-libcurl --with-pam --without-icu "$@"
      logged "$build.log" make -j"$(nproc)"
      logged "$build.log" make install
    )
    rm -rf "$build" "$build.log"
    touch "$prefix/.complete"
  fi
  use_postgres "$prefix/bin/pg_config"
}
