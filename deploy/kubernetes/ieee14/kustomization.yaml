# Copy this folder for each grid or area, and change the two places that say ieee14.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
nameSuffix: -ieee14
labels:
  - pairs: {app.kubernetes.io/instance: ieee14}
    includeSelectors: true
images:
  - {name: gridtrack, newName: gridtrack, newTag: 0.1.0}  # newName: where you pushed the image
configMapGenerator:
  - name: grid
    files: [gridtrack.toml]  # add the case, points and switches
secretGenerator:
  - name: mqtt
    envs: [mqtt.env]  # username=… and password=…, a line each
