# A StatefulSet stops the old pod before it starts the new one. Two at once would share a client
# id and throw each other off the broker.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gridtrack
spec:
  replicas: 1
  serviceName: gridtrack
  podManagementPolicy: Parallel  # so that a pod which is not ready cannot block its own repair
  selector:
    matchLabels: {app.kubernetes.io/name: gridtrack}
  template:
    metadata:
      labels: {app.kubernetes.io/name: gridtrack}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: gridtrack
          image: gridtrack:0.1.0
          args: [run, /etc/gridtrack/gridtrack.toml]
          env:
            - {name: GRIDTRACK_MQTT__USERNAME_FILE, value: /run/secrets/mqtt/username}
            - {name: GRIDTRACK_MQTT__PASSWORD_FILE, value: /run/secrets/mqtt/password}
          ports:
            - {name: http, containerPort: 9750}
          # /healthz answers while the kernels compile, and whether or not the broker is there.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}  # none on the CPU: throttling would delay alarms
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: grid, mountPath: /etc/gridtrack, readOnly: true}
            - {name: mqtt, mountPath: /run/secrets/mqtt, readOnly: true}
            - {name: state, mountPath: /var/lib/gridtrack}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: grid
          configMap: {name: grid}
        - name: mqtt
          secret: {secretName: mqtt, defaultMode: 288}  # 0440
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
