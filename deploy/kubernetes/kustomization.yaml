apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - app.yaml
  - deployment.yaml
  - disruption-budget.yaml
  - network-policy.yaml
  - role.yaml
  - service.yaml
  - store.yaml
images:
  # Set newName and newTag to where you pushed the image.
  - name: ringway
    newTag: local
configMapGenerator:
  - name: ringway
    files: [ringway.toml]
    options:
      # The ConfigMap keeps its name, so a change makes the pods reload
      # instead of restarting them.
      disableNameSuffixHash: true
