#!/bin/sh
# Gives Mosquitto private copies of its files, with the passwords of the environment hashed.
set -eu
umask 077

mkdir -p /etc/mosquitto/conf.d
cp /deploy/gridtrack.conf /etc/mosquitto/conf.d/
cp /deploy/gridtrack.acl /etc/mosquitto/
printf '%s:%s\n' \
    estimator "$ESTIMATOR_PASSWORD" \
    telemetry "$TELEMETRY_PASSWORD" \
    reader "$READER_PASSWORD" >/etc/mosquitto/gridtrack.passwords
mosquitto_passwd -U /etc/mosquitto/gridtrack.passwords

exec mosquitto -c /deploy/mosquitto.conf
