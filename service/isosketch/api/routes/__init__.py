"""The routes, with one module for each resource. ``app.create_app`` lists their routers."""
