# Apply with: kubectl apply --kustomize deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - worker.yaml
images:
  # Push the image to your registry, and add its name there as newName.
  - name: wearcast
    newTag: 0.1.0
# A change to either of these rolls the workers.
configMapGenerator:
  - name: wearcast-fleet
    # List model files here too.
    files: [fleet.toml]
  - name: wearcast-connection
    literals:
      - WEARCAST_BROKER=kafka:9092
      - WEARCAST_PREFIX=wearcast
