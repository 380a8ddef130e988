apiVersion: v1
kind: Service
metadata:
  name: gridtrack
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # the dashboard and /alarms matter most while the broker is away
  selector: {app.kubernetes.io/name: gridtrack}
  ports:
    - {name: http, port: 9750, targetPort: http}
