# A cluster of three nodes and a Valkey server. The proxies use host ports 3128, 3228 and 3328.
#   export SECRET=$(openssl rand -hex 16) TOKEN=$(openssl rand -hex 16) PASSWORD=$(openssl rand -hex 16)
#   docker compose -f config/deploy/compose.yaml up --build
name: farthing

x-node: &node
  build: { context: ../.., dockerfile: config/deploy/Dockerfile }
  depends_on: [store]
  restart: unless-stopped
  stop_grace_period: 40s
  read_only: true
  cap_drop: [ALL]

x-secrets: &secrets
  SECRET: ${SECRET:?}
  TOKEN: ${TOKEN:?}
  STORE: redis://:${PASSWORD:?}@store:6379

x-config: &config ./node.toml:/etc/farthing/farthing.toml:ro

services:
  store:
    image: valkey/valkey:8
    command: [valkey-server, --appendonly, "yes", --requirepass, "${PASSWORD:?}"]
    restart: unless-stopped
    volumes: [store:/data]

  node-1:
    <<: *node
    environment: { <<: *secrets, ADVERTISE: "node-1:3128" }
    ports: ["127.0.0.1:3128:3128", "127.0.0.1:3129:3129"]
    volumes: [*config, node-1:/var/lib/farthing]

  node-2:
    <<: *node
    environment: { <<: *secrets, ADVERTISE: "node-2:3128" }
    ports: ["127.0.0.1:3228:3128"]
    volumes: [*config, node-2:/var/lib/farthing]

  node-3:
    <<: *node
    environment: { <<: *secrets, ADVERTISE: "node-3:3128" }
    ports: ["127.0.0.1:3328:3128"]
    volumes: [*config, node-3:/var/lib/farthing]

volumes:
  store:
  node-1:
  node-2:
  node-3:
