#!/usr/bin/env bash
# Builds the Dockerfile, has the daemon in it publish CAS's example as the image's own user, and
# stops it with SIGTERM. ENGINE is docker, podman or buildah, and by default the first that works.
# BUILD_FLAGS goes to the build, as in BUILD_FLAGS=--pull-never.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() { echo "image-check: $*" >&2; exit 1; }

engine=${ENGINE:-}
for each in docker podman buildah; do
  if [ -z "$engine" ] && "$each" info >/dev/null 2>&1; then engine=$each; fi
done
[ -n "$engine" ] || fail "it needs docker, podman or buildah"

name=dstec-check-$$
work=$(mktemp -d)
clean_up() {
  if [ "$engine" = buildah ]; then buildah rm "$name"; else "$engine" rm --force "$name"; fi || true
  "$engine" rmi "$name" || true
  rm -rf "$work"
}
trap 'clean_up >/dev/null 2>&1' EXIT
install -d -m 755 "$work/drop"
install -m 644 examples/*.DSTEC "$work/drop"

read -ra flags <<<"${BUILD_FLAGS:-}"
"$engine" build "${flags[@]}" --tag "$name" .

options=(--volume "$work/drop:/data/drop:ro")
if [ "$engine" = buildah ]; then
  buildah from --quiet --name "$name" "$name" >/dev/null
  # buildah runs no entry point by itself, so the image's own is read from it.
  template='{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}{{range .OCIv1.Config.Cmd}}{{.}} {{end}}'
  read -ra job <<<"$(buildah inspect --format "$template" "$name")"
  # It shares this machine's network, so the page moves to a free port on loopback. The shell
  # tells who it is, and then becomes the daemon, which is sent the signal directly.
  buildah run "${options[@]}" "$name" -- \
    sh -c 'echo "uid $(id -u) pid $$" >&2; exec "$@"' sh "${job[@]}" --http 127.0.0.1:0 \
    >"$work/log" 2>&1 &
else
  "$engine" run --name "$name" "${options[@]}" --cap-drop ALL "$name" >"$work/log" 2>&1 &
fi
running=$!

for _ in $(seq 240); do
  if grep -q '"file_taken"' "$work/log" || ! kill -0 "$running" 2>/dev/null; then break; fi
  sleep 0.5
done
if [ "$engine" = buildah ]; then
  read -r _ uid _ pid < <(grep -m 1 '^uid ' "$work/log") || fail "it did not start: $(cat "$work/log")"
  # With chroot isolation there is no PID namespace. Otherwise buildah passes the signal on.
  if [ "$pid" = 1 ]; then pid=$running; fi
  kill -TERM "$pid" || true
else
  uid=$("$engine" exec "$name" id -u) || fail "it did not start: $(cat "$work/log")"
  "$engine" kill --signal TERM "$name" >/dev/null
fi
code=0
wait "$running" || code=$?

grep '"file_taken"' "$work/log" | grep -q '"records": 37' || fail "it did not publish the example: $(cat "$work/log")"
[ "$uid" = 10001 ] || fail "it ran as user $uid, and not as 10001"
grep -q '"stopped"' "$work/log" && [ "$code" = 0 ] || fail "SIGTERM ended it with $code: $(cat "$work/log")"
echo "image-check: built with $engine, published 37 records as user $uid, and stopped on SIGTERM"
