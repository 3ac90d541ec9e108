# The whole fleet in a browser: kubectl port-forward service/wearcast-serve 9481
# It has no authentication, so put it behind your own before you give it an Ingress.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: wearcast-serve
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: wearcast-serve
  template:
    metadata:
      labels:
        app.kubernetes.io/name: wearcast-serve
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      shareProcessNamespace: true
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: serve
          image: wearcast:0.3.0
          args: [serve, --listen, "0.0.0.0:9481"]
          envFrom:
            - configMapRef:
                name: wearcast-connection
            - secretRef:
                name: wearcast-login
                optional: true
          ports:
            - name: http
              containerPort: 9481
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          # Not /readyz: while Kafka is down the page must stay in reach, to say so.
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        # Rebuilt from Kafka in a new pod. Use a claim to keep history beyond the topics' retention.
        - name: data
          emptyDir: {}
        - name: tls
          secret: {secretName: wearcast-tls, optional: true}
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: wearcast-serve
spec:
  selector:
    app.kubernetes.io/name: wearcast-serve
  ports:
    - {name: http, port: 9481, targetPort: http}
