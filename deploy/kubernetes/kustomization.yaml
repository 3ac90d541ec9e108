# Apply with: kubectl apply --kustomize deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - worker.yaml
  - serve.yaml
images:
  # Push the image to your registry, and add its name there as newName.
  - name: wearcast
    newTag: 0.3.0
# A change to any of these rolls the workers.
configMapGenerator:
  - name: wearcast-fleet
    # List here too the model files that lie beside it.
    files: [fleet.toml]
  # A ConfigMap has no folders, so those in models/ go in this one: files: [models/battery.json]
  - name: wearcast-models
    files: []
  - name: wearcast-connection
    literals:
      - WEARCAST_BROKER=kafka:9092
      - WEARCAST_PREFIX=wearcast
