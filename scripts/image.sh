# shellcheck shell=bash
# Writes CloudNativePG's extension image, as the OCI Image Format Specification lays it out.

digest() {
  sha256sum <"$1" | cut -d' ' -f1
}

# add_blob FILE TYPE: moves FILE into ./blobs, and prints the members of its descriptor.
add_blob() {
  local hash
  hash=$(digest "$1")
  printf '"mediaType": "application/vnd.oci.image.%s", "digest": "sha256:%s", "size": %d' "$2" "$hash" "$(wc -c <"$1")"
  mv "$1" "blobs/sha256/$hash"
}

# make_image TREE WORK ARCHIVE: packs the library and the extension from the tarball's TREE.
make_image() (
  local tree=$1 work=$2 archive=$3 version architecture platform contents layer config manifest
  shopt -s inherit_errexit
  version=$(project_version)
  umask 022
  case $(uname -m) in
    x86_64) architecture=amd64 ;;
    aarch64) architecture=arm64 ;;
    *) architecture=$(uname -m) ;;
  esac
  platform="\"architecture\": \"$architecture\", \"os\": \"linux\""
  mkdir -p "$work/image"/{blobs/sha256,root/share}
  cd "$work/image" || exit

  cp -r "$tree"/{lib,LICENSE} root
  cp -r "$tree/extension" root/share
  pack -f layer -C root LICENSE lib share
  contents=$(digest layer)
  gzip -n layer
  layer=$(add_blob layer.gz layer.v1.tar+gzip)

  cat >config <<END
{$platform, "config": {}, "rootfs": {"type": "layers", "diff_ids": ["sha256:$contents"]}}
END
  config=$(add_blob config config.v1+json)
  cat >manifest <<END
{"schemaVersion": 2, "mediaType": "application/vnd.oci.image.manifest.v1+json",
 "config": {$config}, "layers": [{$layer}]}
END
  manifest=$(add_blob manifest manifest.v1+json)
  cat >index.json <<END
{"schemaVersion": 2, "manifests": [{$manifest, "platform": {$platform},
 "annotations": {"org.opencontainers.image.ref.name": "$version"}}]}
END
  echo '{"imageLayoutVersion": "1.0.0"}' >oci-layout
  pack -f "$archive" oci-layout index.json blobs
  say "wrote $archive"
)
