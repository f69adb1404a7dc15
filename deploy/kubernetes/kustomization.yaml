# You need a Redis, a Secret with its URL, and a first API key. See docs/operations.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - autoscaler.yaml
  - disruption-budget.yaml
images:
  # Add newName, set to the repository where you pushed the image.
  - name: isosketch
    newTag: 1.1.0
