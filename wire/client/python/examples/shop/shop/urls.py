from django.urls import path

from . import views

urlpatterns = [
    path("", views.item_list),
    path("items", views.add_item),
    path("items/<int:id>", views.item),
]
