"""Whatever reads a row says so with a tag, and whatever changes a row cleans that tag."""

from django.core.cache import cache
from django.db import transaction
from django.forms import modelform_factory
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import get_object_or_404, render
from django.views.decorators.cache import cache_control, cache_page
from django.views.decorators.http import require_POST

import imip

from .models import Item

HOUR = 3600


def cached_item(id: int) -> Item:
    return cache.get_or_set(f"item:{id}", lambda: get_object_or_404(Item, id=id), HOUR, tags=[f"item:{id}"])


# No clean reaches a browser, so only shared caches may keep the page.
@cache_control(max_age=0, s_maxage=HOUR)
@cache_page(HOUR)
def item_list(request: HttpRequest) -> HttpResponse:
    # The page gets the tags of the cached items that it shows. This one stands for which items there are.
    imip.tag("items")
    ids = Item.objects.order_by("id").values_list("id", flat=True)[:100]
    response = render(request, "list.html", {"items": [cached_item(id) for id in ids]})
    # This tells mi_proxy the tags, if the shop runs behind it. The same cleans then drop the proxy's copy.
    response["Cache-Groups"] = ", ".join(['"items"', *(f'"item:{id}"' for id in ids)])
    return response


def item(request: HttpRequest, id: int) -> HttpResponse:
    if request.method == "POST":
        return change_price(request, id)
    # The template calls the function, and only when its fragment is not cached.
    return render(request, "item.html", {"id": id, "read_item": lambda: cached_item(id)})


@transaction.atomic
def change_price(request: HttpRequest, id: int) -> HttpResponse:
    form = modelform_factory(Item, fields=["price"])(request.POST, instance=get_object_or_404(Item, id=id))
    if not form.is_valid():
        return JsonResponse(form.errors, status=400)
    form.save()
    # In a transaction, a clean is repeated at the commit.
    cache.clean(tags=[f"item:{id}"])
    return JsonResponse({"id": id})


@require_POST
def add_item(request: HttpRequest) -> HttpResponse:
    form = modelform_factory(Item, fields=["name", "price"])(request.POST)
    if not form.is_valid():
        return JsonResponse(form.errors, status=400)
    with cache.changing(tags=["items"]):
        added = form.save()
    return JsonResponse({"id": added.id}, status=201)
