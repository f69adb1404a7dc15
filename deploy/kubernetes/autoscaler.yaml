apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: isosketch
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: isosketch
  minReplicas: 2
  maxReplicas: 40
  metrics:
    # Keep the target below 50%. Small requests saturate a pod's one event loop at 50% of its two cores.
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: 40
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 600
