# shellcheck shell=bash
# Installs and packages. All routes stage the tarball's tree, and let its install.sh place the files.

DEB_NAME=postgresql-18-pg-bearer

project_version() {
  sed -n '/^\[workspace.package\]/,/^$/s/^version = "\(.*\)"/\1/p' Cargo.toml
}

build_release_with_command() {
  need_rust
  build_release
  cargo build --locked --release -p pg_bearer_cli
}

# pack ARG...: makes a tar archive whose files belong to root.
pack() {
  tar --create --sort=name --owner=0 --group=0 --numeric-owner "$@"
}

# stage BUILT TREE: lays out the tarball's files in TREE, from the programs in the folder BUILT.
stage() (
  local built=$1 tree=$2 version file
  version=$(project_version)
  umask 022
  rm -rf "$tree"
  mkdir -p "$tree"/{bin,lib,extension,man,completions,examples}
  strip --strip-unneeded -o "$tree/lib/pg_bearer.so" "$built/libpg_bearer.so"
  strip --strip-unneeded -o "$tree/bin/pg_bearer" "$built/pg_bearer"

  sed "s/@CARGO_VERSION@/$version/" pg_bearer.control >"$tree/extension/pg_bearer.control"
  install -m 644 sql/pg_bearer.sql "$tree/extension/pg_bearer--$version.sql"
  # An upgrade script may be a symbolic link, which "install" follows.
  for file in sql/pg_bearer--*--*.sql; do
    install -m 644 "$file" "$tree/extension"
  done

  "$built/pg_bearer" man "$tree/man"
  "$built/pg_bearer" completions bash >"$tree/completions/pg_bearer.bash"
  "$built/pg_bearer" completions zsh >"$tree/completions/_pg_bearer"
  "$built/pg_bearer" completions fish >"$tree/completions/pg_bearer.fish"
  install -m 644 packaging/pg_bearer.pam crates/scim/pg_bearer-scim.service "$tree/examples"
  install -m 644 LICENSE "$tree"
  install -m 755 packaging/install.sh "$tree"
)

# make_deb TREE WORK OUT: packs TREE in the layout of Debian and PGDG.
make_deb() (
  local tree=$1 work=$2 out=$3 version architecture libraries
  local root=$work/debian/$DEB_NAME
  local share=$root/usr/share
  local extras=$share/postgresql/18/pg_bearer doc=$share/doc/$DEB_NAME
  local maintainer="${DEBFULLNAME:-pg_bearer} <${DEBEMAIL:-packages@pg-bearer.invalid}>"
  version=$(project_version)-1
  architecture=$(dpkg --print-architecture)
  umask 022

  DESTDIR=$root BINDIR=/usr/lib/postgresql/18/bin PKGLIBDIR=/usr/lib/postgresql/18/lib \
    SHAREDIR=/usr/share/postgresql/18 MANDIR=/usr/share/man "$tree/install.sh" >/dev/null
  mkdir -p "$root"/{DEBIAN,usr/bin} "$doc"
  ln -s ../lib/postgresql/18/bin/pg_bearer "$root/usr/bin/pg_bearer"
  chmod 644 "$root/usr/lib/postgresql/18/lib/pg_bearer.so"
  install -Dm 644 "$extras/completions/pg_bearer.bash" "$share/bash-completion/completions/pg_bearer"
  install -Dm 644 -t "$share/zsh/vendor-completions" "$extras/completions/_pg_bearer"
  install -Dm 644 -t "$share/fish/vendor_completions.d" "$extras/completions/pg_bearer.fish"
  mv "$extras/examples" "$doc"
  rm -r "$extras"
  install -m 644 LICENSE "$doc/copyright"
  printf 'pg-bearer (%s) unstable; urgency=medium\n\n  * Built from source by "./dev package".\n\n -- %s  %s\n' \
    "$version" "$maintainer" "$(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")" >"$doc/changelog.Debian"
  gzip -9n "$doc/changelog.Debian" "$share"/man/man1/*

  cd "$work" || exit
  echo "Source: pg-bearer" >debian/control
  # The library's undefined symbols are the server's, so the warnings about them are turned off.
  libraries=$(dpkg-shlibdeps -O --warnings=0 "$root"/usr/lib/postgresql/18/{lib,bin}/*)
  cat >"$root/DEBIAN/control" <<END
Package: $DEB_NAME
Source: pg-bearer
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk --apparent-size "$root/usr" | cut -f1)
Depends: postgresql-18, ${libraries#shlibs:Depends=}
Recommends: ca-certificates
Section: database
Priority: optional
Description: token logins for PostgreSQL 18
 An OAuth validator and PAM module with which people and services log in to
 PostgreSQL using bearer tokens, and the pg_bearer command, which checks the
 settings, explains a refused login, and makes or fetches tokens.
END
  (cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
  dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$out" >/dev/null
  say "wrote $out/${DEB_NAME}_${version}_$architecture.deb"
)

task_install() {
  find_postgres || die "found no PostgreSQL 18 to install into; set PG_CONFIG to its pg_config"
  build_release_with_command
  stage "$TARGET/release" "$TARGET/stage"
  "$TARGET/stage/install.sh"
}

# With --debug, packs the debug build as it stands; the tests use that.
task_package() (
  local profile=release out=dist name work
  while [ $# -gt 0 ]; do
    case $1 in
      --debug) profile=debug ;;
      --out)
        out=$(cd "$CALLED_FROM" && realpath -m "${2:?--out needs a folder}")
        shift
        ;;
      *) die "usage: ./dev package [--debug] [--out FOLDER]" ;;
    esac
    shift
  done
  need_postgres
  [ $profile = debug ] || build_release_with_command
  mkdir -p "$out"
  out=$(realpath "$out")
  work=$(mktemp -d)
  # shellcheck disable=SC2064 # the variable is out of scope by the time the trap runs
  trap "rm -rf ${work@Q}" EXIT

  name=pg_bearer-$(project_version)-pg18-linux-$(uname -m)
  stage "$TARGET/$profile" "$work/$name"
  pack -zf "$out/$name.tar.gz" -C "$work" "$name"
  say "wrote $out/$name.tar.gz"
  make_image "$work/$name" "$work" "$out/$name.oci.tar"
  if command -v dpkg-deb >/dev/null; then
    need_packages dpkg-dev
    make_deb "$work/$name" "$work" "$out"
  else
    say "not a Debian system, so no .deb"
  fi
)

# Prints the Debian mirror that this machine's apt uses, if there is one.
debian_mirror() {
  # shellcheck disable=SC2016 # apt expands these fields itself
  apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' 2>/dev/null |
    awk '$1 ~ /\/debian\/?$/ && $2 !~ /security/ { print $1; exit }'
}

# Installs in each way that the manual offers, each into a PostgreSQL of its own, and logs in there.
# It builds for release several times, which is too slow for "./dev test".
task_check-install() {
  need_build_tools
  need_test_tools
  need_packages debootstrap debian-archive-keyring
  if [ ! -x "$CACHE/cargo-pgrx/bin/cargo-pgrx" ]; then
    say "building cargo-pgrx into $CACHE/cargo-pgrx (once)"
    logged "$CACHE/cargo-pgrx.log" cargo install --locked --debug --root "$CACHE/cargo-pgrx" cargo-pgrx@0.18.1
  fi
  build_debug
  PG_BEARER_MIRROR=$(debian_mirror) PATH=$CACHE/cargo-pgrx/bin:$PATH \
    cargo test --locked --workspace --test install_from_source -- --nocapture "$@"
}
