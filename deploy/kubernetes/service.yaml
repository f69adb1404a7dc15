apiVersion: v1
kind: Service
metadata:
  name: isosketch
spec:
  # A single-stack cluster uses the one family that it has.
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: isosketch
  ports:
    - name: http
      port: 80
      targetPort: http
