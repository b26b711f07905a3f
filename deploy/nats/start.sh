# Starts one server of the cluster. Its arguments are those of nats-server.
set -eu

# A server accepts one route password, but a route stands if either end can log in at the other.
# A rollout restarts the servers from the highest number down, so while the password is being
# changed, those with a lower number than this one still accept the old one. Do not offer both to
# one server: NATS then drops the good connection as a duplicate of the bad one.
routes= number=0
for host in $ROUTE_HOSTS; do
  password=$ROUTE_PASSWORD
  if [ $number -lt "${POD_NAME##*-}" ]; then password=${OLD_ROUTE_PASSWORD:-$password}; fi
  routes="$routes\"nats://route:$password@$host\", "
  number=$((number + 1))
done
export ROUTES="[${routes%, }]"

# A server reads a renewed certificate only on SIGHUP. After the exec below, $$ is the server.
certificate=/etc/certificate/tls.crt
if [ -e $certificate ]; then
  loaded=$(cksum $certificate)
  while sleep 60; do
    found=$(cksum $certificate) || continue
    [ "$found" = "$loaded" ] || kill -HUP $$
    loaded=$found
  done &
fi

exec nats-server "$@"
