apiVersion: apps/v1
kind: Deployment
metadata:
  name: isosketch
  labels:
    app.kubernetes.io/name: isosketch
spec:
  # The autoscaler sets the replica count. A count here would reset it at every apply.
  selector:
    matchLabels:
      app.kubernetes.io/name: isosketch
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 25%
  template:
    metadata:
      labels:
        app.kubernetes.io/name: isosketch
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      # Otherwise the Service named isosketch would set ISOSKETCH_PORT to "tcp://…".
      enableServiceLinks: false
      automountServiceAccountToken: false
      # This must be longer than ISOSKETCH_LAME_DUCK_SECONDS plus ISOSKETCH_DRAIN_SECONDS.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: isosketch
      containers:
        - name: isosketch
          image: isosketch:1.1.0
          ports:
            - name: http
              containerPort: 8000
          env:
            - name: ISOSKETCH_REDIS_URL
              valueFrom:
                secretKeyRef:
                  name: isosketch
                  key: redis-url
            # Respond with 401 until a key exists, also after Redis has lost its data.
            - name: ISOSKETCH_REQUIRE_KEYS
              value: "true"
            # Set this to the number of Redis's replicas, so that a failover loses nothing.
            - name: ISOSKETCH_REDIS_MIN_REPLICAS
              value: "0"
            # With no CPU limit, the default would be the node's cores.
            - name: ISOSKETCH_THREADS
              value: "2"
            # After SIGTERM, keep serving until the load balancers have removed this pod.
            - name: ISOSKETCH_LAME_DUCK_SECONDS
              value: "5"
          resources:
            # Memory covers ISOSKETCH_MAX_BYTES_IN_FLIGHT, ISOSKETCH_CACHE_BYTES and the process itself.
            requests:
              cpu: "2"
              memory: 5Gi
            limits:
              memory: 5Gi
          # On another CPU than the one that built the image, a start compiles kernels.
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: tmp
          emptyDir:
            sizeLimit: 256Mi
