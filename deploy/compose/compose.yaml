# The IEEE 14-bus system, simulated and estimated. Run make-passwords.sh first.

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "5"}

x-gridtrack: &gridtrack
  <<: *confined
  build:
    context: ../..
    dockerfile: deploy/container/Dockerfile
  depends_on: [mosquitto]
  tmpfs: [/tmp]

# These override the grid's config, whose prefix the access list might not know.
x-broker: &broker
  GRIDTRACK_MQTT__HOST: mosquitto
  GRIDTRACK_MQTT__PORT: "1883"
  GRIDTRACK_MQTT__PREFIX: gridtrack

services:
  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    entrypoint: [/bin/sh, /deploy/start-broker.sh]
    environment:
      ESTIMATOR_PASSWORD: ${ESTIMATOR_PASSWORD:?run make-passwords.sh}
      TELEMETRY_PASSWORD: ${TELEMETRY_PASSWORD:?run make-passwords.sh}
      READER_PASSWORD: ${READER_PASSWORD:?run make-passwords.sh}
    ports: ["127.0.0.1:1883:1883"]
    tmpfs:
      - /etc/mosquitto:uid=1883,gid=1883,mode=0700
      - /tmp
    volumes:
      - ./start-broker.sh:/deploy/start-broker.sh:ro
      - ./mosquitto.conf:/deploy/mosquitto.conf:ro
      - ../mosquitto/gridtrack.conf:/deploy/gridtrack.conf:ro
      - ../mosquitto/gridtrack.acl:/deploy/gridtrack.acl:ro
      - mosquitto:/mosquitto/data

  estimator:
    <<: *gridtrack
    command: [run, /etc/gridtrack/gridtrack.toml]
    environment:
      <<: *broker
      GRIDTRACK_MQTT__USERNAME: estimator
      GRIDTRACK_MQTT__PASSWORD: ${ESTIMATOR_PASSWORD:?run make-passwords.sh}
    ports: ["127.0.0.1:9750:9750"]
    stop_grace_period: 60s
    volumes:
      - ${GRID:-../../config/ieee14}:/etc/gridtrack:ro
      - estimator:/var/lib/gridtrack

  simulator:
    <<: *gridtrack
    command: [simulate, /etc/gridtrack/gridtrack.toml, --rate, "1"]
    environment:
      <<: *broker
      GRIDTRACK_MQTT__USERNAME: telemetry
      GRIDTRACK_MQTT__PASSWORD: ${TELEMETRY_PASSWORD:?run make-passwords.sh}
    healthcheck: {disable: true}  # the image's check is the daemon's /healthz
    volumes:
      - ${GRID:-../../config/ieee14}:/etc/gridtrack:ro
      - simulator:/var/lib/gridtrack

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
      - --storage.tsdb.retention.size=2GB
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    depends_on: [prometheus]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run make-passwords.sh}
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/gridtrack.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports: ["127.0.0.1:3000:3000"]
    tmpfs: [/tmp]
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/gridtrack.yaml:ro
      - ../grafana/provider.yaml:/etc/grafana/provisioning/dashboards/gridtrack.yaml:ro
      - ../grafana/gridtrack.json:/etc/grafana/dashboards/gridtrack.json:ro
      - grafana:/var/lib/grafana

volumes:
  mosquitto: {}
  estimator: {}
  simulator: {}
  prometheus: {}
  grafana: {}
