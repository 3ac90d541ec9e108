apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: wearcast-worker
spec:
  serviceName: wearcast-worker
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: wearcast
  template:
    metadata:
      labels:
        app.kubernetes.io/name: wearcast
    spec:
      automountServiceAccountToken: false
      # Service links would add WEARCAST_* variables of their own.
      enableServiceLinks: false
      # Process 1 would ignore SIGTERM until Python has started.
      shareProcessNamespace: true
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: worker
          image: wearcast:0.3.0
          args: [worker, --config, /fleet/fleet.toml]
          envFrom:
            - configMapRef:
                name: wearcast-connection
            # For a secured cluster: WEARCAST_SASL, WEARCAST_USERNAME and WEARCAST_PASSWORD.
            - secretRef:
                name: wearcast-login
                optional: true
          ports:
            - name: http
              containerPort: 9480
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: fleet, mountPath: /fleet, readOnly: true}
            - {name: models, mountPath: /fleet/models, readOnly: true}
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: fleet
          configMap: {name: wearcast-fleet}
        - name: models
          configMap: {name: wearcast-models}
        # For a private authority: put ca.crt in this secret and set WEARCAST_TLS_CA=/tls/ca.crt.
        - name: tls
          secret: {secretName: wearcast-tls, optional: true}
        - name: scratch
          emptyDir: {}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: wearcast
  # Only a cache: the state itself is in Kafka. Keeping it shortens a restart.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
# Its name resolves to every worker, ready or not, which is how Prometheus finds them.
apiVersion: v1
kind: Service
metadata:
  name: wearcast-worker
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: wearcast
  ports:
    - {name: http, port: 9480, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: wearcast-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: wearcast
