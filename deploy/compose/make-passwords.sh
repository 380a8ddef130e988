#!/bin/sh
# Writes random passwords to the .env beside compose.yaml, unless there is one.
set -eu
umask 077

file="$(dirname "$0")/.env"
if [ -e "$file" ]; then
    echo "$file exists, and is left as it is"
    exit 0
fi
for user in ESTIMATOR TELEMETRY READER GRAFANA; do
    echo "${user}_PASSWORD=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')"
done >"$file"
echo "wrote $file"
