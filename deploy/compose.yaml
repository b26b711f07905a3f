# One host. Set DAEMON_PASSWORD and SUBSCRIBER_PASSWORD, each beginning with a letter.
# It watches ./drop beside the Makefile. To follow CAS too, set REMOTE=cas.
name: dstec
services:
  nats:
    image: nats:2.15.1-alpine
    command: [nats-server, --config, /etc/nats/server.conf]
    environment:
      DAEMON_PASSWORD: ${DAEMON_PASSWORD:?}
      SUBSCRIBER_PASSWORD: ${SUBSCRIBER_PASSWORD:?}
      GOMEMLIMIT: 700MiB
    ports: ["127.0.0.1:4222:4222"]
    volumes:
      - ./nats/server.conf:/etc/nats/server.conf:ro
      - store:/data
    read_only: true
    restart: unless-stopped
  dstec:
    build: ..
    command: [run, --drop, /drop, --http, "0.0.0.0:8080"]
    environment:
      DSTEC_NATS_URL: nats://nats:4222
      DSTEC_NATS_USER: dstec
      DSTEC_NATS_PASSWORD: ${DAEMON_PASSWORD:?}
      DSTEC_REMOTE_URL: ${REMOTE:-}
      DSTEC_NOTIFY_WEBHOOK: ${WEBHOOK:-}
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["../drop:/drop:ro"]
    depends_on: [nats]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
volumes:
  store:
